"""Advice for the errors that JAX raises when it traces a user's function."""

import traceback

import jax

MASKED = (
    "JAX has no masked arrays. Pass `array.filled(0)` and the mask apart, and set the masked "
    "residuals to 0 with `jnp.where`."
)
UNROLLED = (
    "`fun` has too many operations on single numbers for its second derivative to be compiled. "
    "Write its loops over the data as operations on arrays, or with `jax.lax.scan`."
)
_TABLES = {"pandas", "polars", "xarray"}
_COLUMNS = (
    "`fun` must compute with `jax.numpy`, on arrays. Pass each column of a table in `args`, or "
    "convert it first with `.to_numpy()`."
)
_NUMPY = (
    "`fun` hands a traced array to NumPy, SciPy or `math`. Use `jax.numpy` and `jax.scipy.special` "
    'in their place. For a function that JAX lacks, see "A function that JAX lacks" in the manual '
    "(docs/recipes.md)."
)
_BYTE_ORDER = (
    "If `fun` uses a big-endian array or a table of records, as FITS files give, pass each column "
    "in `args` on its own, or convert it with `.astype(float)`."
)


def _cure(error: Exception, text: str) -> str | None:
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = {str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames}
    if "masked arr" in text:
        return MASKED
    if packages & _TABLES or any(clue in text for clue in [*_TABLES, "Series", "DataFrame"]):
        return _COLUMNS
    if isinstance(error, jax.errors.TracerArrayConversionError) or "`float` function" in text:
        return _NUMPY
    refused_array = "problematic value is of type <class 'numpy.ndarray'>" in text
    return _BYTE_ORDER if refused_array or "Dtype >" in text else None


def explain(error: Exception) -> None:
    """Adds the cure to an error of JAX, whose type a caller may rely on."""
    if len(error.args) == 1 and isinstance(text := error.args[0], str):
        cure = _cure(error, text)
        if cure and cure not in text:
            error.args = (f"{cure}\nJAX said: {text}",)
