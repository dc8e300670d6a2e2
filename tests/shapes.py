"""Holds every call in the library to its array annotations, records' fields included.

The usual type checkers do not look inside records, and would refuse bad input before the library
could explain it. This one checks only arrays.
"""

import dataclasses
import functools
import inspect
import typing

import jaxtyping


def _is_record(kind):
    return issubclass(kind, tuple) or dataclasses.is_dataclass(kind)


def _is_batch(value):
    """A batch of states is for the library to refuse."""
    return hasattr(value, "densities") and getattr(getattr(value, "means", 0), "ndim", 2) != 2


def _check(value, annotation, where):
    if typing.get_origin(annotation) is tuple and isinstance(value, tuple):
        for item, kind in zip(value, typing.get_args(annotation), strict=False):
            _check(item, kind, where)
    elif not isinstance(annotation, type):
        return
    elif issubclass(annotation, jaxtyping.AbstractArray):
        if isinstance(value, annotation.array_type) and not isinstance(value, annotation):
            found = f"{value.dtype}{list(value.shape)}"
            raise TypeError(f"{where} is {found}, not {annotation.__name__}")
    elif _is_record(annotation) and isinstance(value, annotation) and not _is_batch(value):
        for name, kind in inspect.get_annotations(annotation).items():
            _check(getattr(value, name), kind, f"{where}.{name}")


def checked(function):
    if function.__name__ == "__init__":  # JAX also builds records of placeholders and batches
        return function
    signature = inspect.signature(function)
    # jaxtyping calls one stand-in with the arguments, and then another with the result too.
    has_result = "ret0" in signature.parameters

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        if has_result:
            _check(result, signature.return_annotation, f"{function.__name__}: the result")
            return result
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            _check(value, signature.parameters[name].annotation, f"{function.__name__}: {name}")
        return result

    return call
