"""Notes and warnings about assembling a scan from its files: angles, axis order, flats, darks and channels."""

from ctvp.diagnostics import NoteTemplate, WarningTemplate


class ReadingNote(NoteTemplate):
    """Inferences made while a scan is opened."""

    # Text files
    DECIMAL_COMMAS = "{file_name}: commas were read as decimal marks."
    ANGLE_COLUMN = "{file_name}: the angles were read from {location}."
    TRAILING_TEXT_IGNORED = "{file_name}: the text from line {line_number} on was ignored."

    # Source of the angles
    ANGLES_FROM_READINGS = "The angles were read from each frame's {reading_name}."
    ANGLES_FROM_FRAME_NAMES = (
        "The angles were read from the frames' names, such as {degrees:g} degrees from {frame_name}."
    )
    HEADER_ANGLES_PREFERRED = "The angles were read from {origin}; {file_name} lists them in another order."
    HEADER_ANGLES_DIFFER = "The angles in {file_name} differ from those in {origin} by up to {difference:.3g}."
    UNSORTED_MDOC = (
        "{file_name} lists the tilt angles unsorted, in acquisition order. "
        "If the stack has since been sorted by tilt, give sorted angles with --angles."
    )
    ANGLE_RANGE = "The angles run from {first:g} to {last:g} with both ends included, in steps of {step:.6g}."
    ANGLE_RANGE_ONE_VIEW_SHORT = ANGLE_RANGE + (
        " With 1 more view, the step would be {round_step:.6g} degrees."
        " If a frame is missing, or the scan stopped one step short, give a list of angles."
    )
    ANGLE_RANGE_VIEWS_MISSING = ANGLE_RANGE + (
        " With {missing_count} more views, the step would be {round_step:.6g} degrees."
        " If frames are missing, give a list of angles."
    )

    # Matching angles to frames
    ANGLES_MATCHED = "The frames were matched to {origin} by {criterion}."
    ANGLES_PARTLY_MATCHED = (
        "The frames were matched to {origin} by {criterion}; {unmatched_count} of its angles have no frame."
    )
    ANGLES_IN_NATURAL_ORDER = (
        "The angle array was assumed to follow the natural sort order of the files, not their frame numbers."
    )
    REPEATED_END_ANGLES_DROPPED = (
        "{origin} has {angle_count} angles for {view_count} views: the repeats of the first and the last angle "
        "were dropped, as they belong to flats and darks."
    )

    # Angle units
    ANGLE_UNIT_MISSING = "The angles have no unit and run from {low:.6g} to {high:.6g}: they were read as {units}."
    ANGLE_UNIT_UNKNOWN = (
        "The angles have the unknown unit {label!r} and run from {low:.6g} to {high:.6g}: they were read as {units}."
    )
    ANGLES_WRAPPED = "The angles cover {rotation_count:.3g} full rotations, and were wrapped to 360 degrees."

    # Axis order and orientation
    SINGLE_SINOGRAM = "The single image was read as a sinogram, with one view per {line}."
    PROJECTION_ORDER_ASSUMED = "There are as many rows as views: projections were assumed, not sinograms. See --order."
    AXIS_ORDER_FROM_ANGLE_COUNT = (
        "The shape ({shape}) was read as ({axes}), as there are {angle_count} angles. See --order."
    )
    AXIS_ORDER_FROM_VALUES = "The shape ({shape}) was read as ({axes}), inferred from the pixel values. See --order."
    AXIS_ORDER_ASSUMED = "The shape ({shape}) was read as ({axes}), which is a guess. See --order."
    FRAMES_ROTATED = "The frames were rotated by 90 degrees, so that their last column is now the first row."
    NOMINAL_TILT_AXIS = "According to {origin}, the tilt axis angle is {degrees:.4g} degrees from the vertical."
    ACQUISITION_ORDER = (
        "According to {origin}, the views were acquired in another order. Stage drift is modelled in that order."
    )

    # File series
    NATURAL_ORDER = "{count} {kind} were read in natural sort order, {first} to {last}."
    FILES_IGNORED = "These files are not part of the series and were ignored: {patterns}."
    FRAMES_PADDED = (
        "The frames differ in size, from {min_rows} x {min_columns} to {max_rows} x {max_columns} pixels. "
        "They were centred and padded to the largest size."
    )
    PIXEL_SIZES_DIFFER = (
        "The pixel size differs between the views, from {low:.5g} to {high:.5g} m. The voxel size is the harmonic "
        "mean, and each view's scale is calibrated."
    )
    MIXED_DTYPES = "The frames differ in data type ({dtypes}); their values were not rescaled."

    # Flats and darks; `kind` is "flats" or "darks"
    REFERENCES_REJECTED = "The {kind} were not read from {patterns}: {reason}. See --{kind}."

    # Channels
    INCOMPLETE_CHANNELS_IGNORED = "These channels are missing from some views and were ignored: {names}."
    MONITOR_USED = (
        "The channels are divided by the monitor {name}, relative to its median of {median:.4g}. "
        "To change that, give --monitor NAME or --monitor none."
    )
    MONITOR_NOT_SELECTED = "No monitor is used. If one of {names} measures the incident beam, give --monitor."
    MONITOR_EMPTY = "The monitor {name} has no signal, so it is not used."

    # Phase retrieval
    PAGANIN_FILTER = (
        "Paganin phase retrieval, for delta / beta = {delta_beta:g}, an energy of {energy_kev:.6g} keV "
        "({energy_origin}), a distance of {distance_mm:.6g} mm ({distance_origin}) and pixels of "
        "{pixel_size_um:.6g} um, smooths over {filter_length:.3g} pixels."
    )
    PAGANIN_FILTER_FEW_ROWS = PAGANIN_FILTER + (
        " With only {row_count} rows, the sample is assumed to continue unchanged above and below them."
    )


class ReadingWarning(WarningTemplate):
    """Inferences that give wrong angles if they are false."""

    NUMBERING_GAPS_AS_MISSING_VIEWS = (
        "The frame numbers have gaps, after {numbers}. They were treated as missing views in spacing the angles. "
        "If that is wrong, give a list of angles with --angles."
    )
    NUMBERING_GAPS_AS_PAUSES = (
        "The frame numbers have regular gaps, after {numbers}. They were treated as pauses, such as for flats, in "
        "spacing the angles. If that is wrong, give a list of angles with --angles."
    )
