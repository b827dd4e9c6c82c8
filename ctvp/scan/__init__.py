"""A scan as measured: lazy frames with their angles, flats and darks."""
