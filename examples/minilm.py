"""The forward pass of all-MiniLM-L6-v2, a small BERT, on the names of its published weights."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Padding, Tokenizer, Truncation

LAYERS, HEADS, WIDTH = 6, 12, 384
_WORDS = "embeddings.word_embeddings.weight"

Weights = dict[str, jax.Array]


def load(texts: list[str], length: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The weights, and `length` tokens for each text, where 0 is padding."""
    download = functools.partial(hf_hub_download, "sentence-transformers/all-MiniLM-L6-v2")
    tokenizer = Tokenizer.from_file(download("tokenizer.json"))
    tokenizer.truncation, tokenizer.padding = Truncation(length), Padding(length=length)
    ids = np.array([encoding.ids for encoding in tokenizer.compile().encode_batch(texts)])
    weights = load_file(download("model.safetensors"))
    weights = {k: v for k, v in weights.items() if "pooler" not in k and "position_ids" not in k}
    # Words that never occur would get no gradient, and are two fifths of all weights.
    words = np.union1d(ids, [0])
    return weights | {_WORDS: weights[_WORDS][words]}, np.searchsorted(words, ids)


def dense(weights: Weights, name: str, x: jax.Array) -> jax.Array:
    return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]


def _normalize(weights: Weights, name: str, x: jax.Array) -> jax.Array:
    x = jax.nn.standardize(x, epsilon=1e-12)
    return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]


def encode(weights: Weights, tokens: jax.Array) -> jax.Array:
    """The mean of the last layer over the tokens of each text. There is no dropout."""
    real = tokens > 0
    x = weights[_WORDS][tokens] + weights["embeddings.token_type_embeddings.weight"][0]
    x += weights["embeddings.position_embeddings.weight"][: tokens.shape[1]]
    x = _normalize(weights, "embeddings", x)

    def add(name: str, x: jax.Array, branch: jax.Array) -> jax.Array:
        return _normalize(weights, name, x + dense(weights, f"{name}.dense", branch))

    for layer in (f"encoder.layer.{i}" for i in range(LAYERS)):
        query, key, value = (
            dense(weights, f"{layer}.attention.self.{part}", x).reshape(*tokens.shape, HEADS, -1)
            for part in ["query", "key", "value"]
        )
        mixed = jax.nn.dot_product_attention(query, key, value, mask=real[:, None, None])
        x = add(f"{layer}.attention.output", x, mixed.reshape(x.shape))
        wide = jax.nn.gelu(dense(weights, f"{layer}.intermediate.dense", x), approximate=False)
        x = add(f"{layer}.output", x, wide)
    return jnp.mean(x, axis=1, where=real[..., None])
