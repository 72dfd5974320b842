"""The value of white in each type of pixel."""


def white_level(dtype: object, largest: float) -> float:
    """For a NumPy or torch ``dtype``: fixed for integers; 1, 255 or 65535 for floats, by size."""
    fixed = {"uint8": 255.0, "uint16": 65535.0}.get(str(dtype).removeprefix("torch."))
    # Twice the level leaves room for overshoot from resampling or colour conversion.
    return fixed or next(
        (level for level in (1.0, 255.0, 65535.0) if largest <= 2 * level), largest
    )
