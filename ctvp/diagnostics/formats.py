"""Notes from the file format readers."""

from ctvp.diagnostics import NoteTemplate


class FormatNote(NoteTemplate):
    """What a reader selected, computed or ignored. A `kind` is "flats" or "darks"."""

    # Frames
    FRAMES_SOURCE = "The frames were read from {name}."
    STORED_AXIS_ORDER = "The axes are stored as {axis_labels}, according to the file's metadata."
    FIRST_OBJECT_MODE = "Each object has {mode_count} modes or layers, of which the first was read."
    KEYED_FRAMES_EXCLUDED = "Excluded {frame_count} {kind} frames."
    RETURN_FRAMES_EXCLUDED = "Excluded {frame_count} frames after the {view_count} views that {file_name} specifies."

    # Incomplete data
    ACQUISITION_INCOMPLETE = "Of {planned_count} planned views, {view_count} were acquired."
    VIEWS_MISSING = "The file contains {view_count} of {planned_count:g} views. Missing: {missing_views}."
    HDF5_CHUNKS_UNWRITTEN = (
        "{missing_count} of the {frame_count} frames of {name} have chunks that were never written and read as "
        "{fill_value}: the scan may have stopped early."
    )
    ZARR_CHUNKS_MISSING = (
        "{missing_count} of the {chunk_count} chunks of {name} are missing and read as {fill_value}: "
        "they contained only that value, or the copy is incomplete."
    )

    # Pixel values and sizes
    MRC_UNSIGNED_16_BIT = "The 16-bit values were read as unsigned, as the header's maximum is {maximum:g}."
    MRC_BYTE_SIGNEDNESS = "The 8-bit values were read as {signedness}."
    RESCALING_UNDONE = "The values were rescaled to 16 bits on saving. That was undone according to {file_name}."
    PIXEL_SIZE_DEMAGNIFIED = "The pixel size is the detector's, divided by the magnification of {magnification:g}."
    PIXELS_NOT_SQUARE = "The pixels are not square: {width:.4g} m wide and {height:.4g} m high."

    # The geometry of laboratory scanners
    SCANNER_METADATA = "The names of the frames, the distances and the pixel size were read from {file_name}."
    FRAMES_RESIZED = (
        "{file_name} describes frames of {rows:g} x {columns:g} pixels, so these were taken to be {change}. "
        "If that is wrong, give --pixel-size."
    )
    AXIS_TILT_IGNORED = (
        "{file_name} tilts the axis by {degrees:g} degrees toward the beam. That is not applied, as the sign "
        "convention is unconfirmed: give it as --pitch, with the sign that leaves the smaller residual."
    )
    SOURCE_VARIABLES = "The distances and the pixel size were read as millimetres from {names}."
    SOURCE_IMPLAUSIBLE = (
        "The file's distances were ignored: it puts the source {to_axis:g} m from the axis, and {to_detector:g} m from "
        "a detector of {detector_size:g} m. Check the pixel size, and give --source-to-axis and --source-to-detector."
    )

    # Angles and shifts
    ANGLES_SOURCE = "The angles were read from {name}."
    ANGLES_FROM_RANGE = "The angles, {first:g} to {last:g} with both ends included, were computed from {origin}."
    ANGLES_FROM_STEP_COUNT = "The angles were computed from {file_name}: {view_count} steps over {span:g} degrees."
    ANGLES_FROM_STEP = "The angles were computed from {file_name}: steps of {step:g} from {first:g} degrees."
    ANGLE_TABLE_IGNORED = "{file_name} was ignored, as it does not list a frame number and an angle for every view."
    ANGLES_FROM_AXIS_CALIBRATION = "The angles were computed from the calibration of {name}."
    DEFAULT_ANGLES_ASSUMED = (
        "The file has no angles, so the format's default was assumed: 0 to 180 degrees with both ends included. "
        "Pass --angles if that is wrong."
    )
    INSTRUMENT_SHIFTS_IGNORED = "The instrument's alignment shifts, of up to {max_shift:.3g} pixels, were not applied."

    # Flats and darks
    REFERENCES_SELECTED_BY_NAME = "The {kind} were recognised by name: {names}."
    REFERENCES_UNWRITTEN = "No values were written to {name}, so it provides no {kind}."
    CONSTANT_REFERENCE = "No {kind} were acquired, so the constant {level:g} from the file's metadata is used."
    REFERENCES_ALREADY_APPLIED = "The scanner has corrected the frames by its own flats and darks, so omit --darks."
    REFERENCES_NOT_STORED = (
        "The {kind} were not saved in the file. A non-uniform beam can make transmission images look like a linear "
        "signal: give --flats, or else --signal transmission."
    )
    REFERENCE_SHAPE_MISMATCH = "The file's reference image differs in size from its projections, and was ignored."
    SUMMED_DARK_AVERAGED = "{file_name} is the sum of {dark_count} darks, and was divided by that count."

    # Channels
    CHANNELS_SOURCE = "The channels were read from {name}."
    FIT_MAPS_EXCLUDED = "These maps are not channels, and were excluded: {names}."
    MONITOR_SHAPE_MISMATCH = "{name} is not used, as it has neither one value per view nor one per pixel."
