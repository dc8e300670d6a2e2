"""Holds every call in the library to its array annotations, records' fields included.

The usual type checkers do not look inside records, and would refuse bad input before the library
could explain it. This one checks only arrays.
"""

import dataclasses
import functools
import inspect
import typing

import jaxtyping


def _is_batch(value):
    """A batch of states is for the library to refuse."""
    return hasattr(value, "densities") and getattr(getattr(value, "means", 0), "ndim", 2) != 2


def _is_wide(value):
    """Here r counts a state's sources, but the columns of the rows that are given with it."""
    return hasattr(value, "densities") and getattr(value, "subspace", None) is not None


@functools.cache
def _checker(annotation):
    """A function of a value and its name, or None if the annotation says nothing of arrays."""

    def array(value, where):
        if isinstance(value, annotation.array_type) and not isinstance(value, annotation):
            found = f"{value.dtype}{list(value.shape)}"
            raise TypeError(f"{where} is {found}, not {annotation.__name__}")

    def items(value, where):
        if isinstance(value, tuple):
            for item, check in zip(value, parts, strict=False):
                if check:
                    check(item, where)

    def record(value, where):
        if isinstance(value, annotation) and not (_is_batch(value) or _is_wide(value)):
            for name, check in parts.items():
                check(getattr(value, name), f"{where}.{name}")

    if typing.get_origin(annotation) is tuple:
        parts = [_checker(kind) for kind in typing.get_args(annotation)]
        return items
    if not isinstance(annotation, type):
        return None
    if issubclass(annotation, jaxtyping.AbstractArray):
        return array
    if issubclass(annotation, tuple) or dataclasses.is_dataclass(annotation):
        parts = _checkers(inspect.get_annotations(annotation))
        return record
    return None


def _checkers(annotations):
    return {name: check for name, kind in annotations.items() if (check := _checker(kind))}


def checked(function):
    if function.__name__ == "__init__":  # JAX also builds records of placeholders and batches
        return function
    signature = inspect.signature(function)
    # jaxtyping calls one stand-in with the arguments, and then another with the result too.
    has_result = "ret0" in signature.parameters
    of_result = _checker(signature.return_annotation)
    checks = _checkers({name: p.annotation for name, p in signature.parameters.items()})

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        if has_result and of_result:
            of_result(result, f"{function.__name__}: the result")
        elif checks and not has_result:
            for name, value in signature.bind(*args, **kwargs).arguments.items():
                if name in checks:
                    checks[name](value, f"{function.__name__}: {name}")
        return result

    return call
