"""Conversion of complex, wrapped or unwrapped frames to the phase delay. The entry point is `unwrapped_phase`."""
