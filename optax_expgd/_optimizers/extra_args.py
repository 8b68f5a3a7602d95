"""Handing extra arguments to an optimizer that may or may not take them."""

import inspect

import optax


def with_extra_args(
    optimizer: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Like `optax.with_extra_args_support`, but it goes by the signature and not by the class.

    `optax.MultiSteps`, for one, takes extra arguments without being of the class that says so.
    """
    try:
        parameters = list(inspect.signature(optimizer.update).parameters.values())
    except (TypeError, ValueError):  # It has no signature to read.
        parameters = []
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer)
