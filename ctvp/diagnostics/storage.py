"""Notes on importing and exporting the files of other programs."""

from __future__ import annotations

from ctvp.diagnostics import NoteTemplate


class RowOrderNote(NoteTemplate):
    """How the y coordinate of an alignment file relates to the stored rows of the scan."""

    ROWS_AS_STORED = "y is the row index, as in an MRC stack that has the frames in the scan's row order."
    ROWS_REVERSED_BY_IMOD = "y runs from the last stored row to the first, as IMOD reads {format_name} files."
    ROWS_REVERSED_BY_MRC_HEADER = "y runs from the last stored row to the first, as IMOD reads this MRC file."
    ROWS_REVERSED_BY_CONVERSION = (
        "y runs from the last stored row to the first, as in the MRC stack that IMOD makes of {format_name} files."
    )
    ROW_ORDER_UNKNOWN = (
        "y is the stored row index. IMOD reverses the rows of FEI MRC files, but {path} is missing, so its header "
        "cannot be checked. If it may be an FEI file, give --scan PATH."
    )


class ImportNote(NoteTemplate):
    """What was inferred or ignored on reading an IMOD or AreTomo alignment."""

    ALIGNMENT_ROW_ORDER = "In {file_name}, {row_order}"
    TILT_OFFSET = (
        "The tilts in {file_name} are offset by {degrees:.3g} degrees from the scan's, which rotates the volume."
    )
    ALN_MISSING_VIEWS = "{file_name} has no line for {views}."
    ALN_RESCALED = "{file_name} is for frames of another binning, so its shifts are multiplied by {factor:.5g}."
    ALN_LOCAL_ALIGNMENT = "The local alignment in {file_name} was ignored, because a pose moves the whole frame."
    XF_IDENTITY_VIEWS = "{file_name} has the identity for {views}, which is how AreTomo marks excluded views."
    XF_MISSING_TILT_FILE = "No {tilt_file_name} is in the directory of {file_name}, so the scan's angles are used."
    XF_EXCLUDE_LIST = "{script_name} excludes {views}."
    XF_STRETCH = (
        "{file_name} also stretches the frames, by up to {stretch:.2%}, which is {pixels:.2g} pixels at their edge. "
        "Only its shifts, rotations and magnifications are used."
    )


class ExportNote(NoteTemplate):
    """What an exported format cannot represent, and how to use the file."""

    PITCH_NOT_EXPORTED = (
        "{subject} cannot undo pitch. Up to {degrees:.3g} deg remains, which is {pixels:.2f} pixels at the edge of "
        "the field of view. The table and the ASTRA vectors include it."
    )
    DEFORMATION_NOT_EXPORTED = (
        "This format holds rigid poses only, so the deformation of up to {pixels:.2f} pixels rms is omitted. "
        "--aln, --relion and --warp include it."
    )
    ROLL_NOT_EXPORTED = (
        "A shift cannot undo roll. Up to {degrees:.3g} deg remains, which is {pixels:.2f} pixels at the edge of "
        "the field of view. --aligned FILE.nx corrects it."
    )
    ALN_SCALE_NOT_APPLIED = (
        "The column GMAG holds the scale, but AreTomo does not apply it. Up to {deviation:.2%} remains, which is "
        "{pixels:.2f} pixels at the edge of the field of view. --imod corrects it."
    )
    NABU_SCALE_NOT_EXPORTED = (
        "A shift cannot undo scale. Up to {deviation:.2%} remains, which is {pixels:.2f} pixels at the edge of "
        "the field of view. --aligned FILE.nx corrects it."
    )
    XF_OUTPUT_SIZE = "The transforms also rotate the tilt axis to the vertical: give newstack -size {width},{height}."
    XF_SCALE = "The matrices include the scale. RELION and Warp take them for pure rotations, and would misread them."
    XF_SCALE_NOT_EXPORTED = (
        "Up to {deviation:.2%} of scale remains, which is {pixels:.2f} pixels at the edge of the field of view."
    )
    XF_EXCLUDED_VIEWS = "An .xf file cannot exclude views: give tilt EXCLUDELIST {views} (IMOD counts from 1)."
    ALN_EXCLUDED_VIEWS = "Excluded views are listed as dark frames."
    ALN_UNSORTED_STACK = (
        "The lines follow the stack, which is not in ascending order of tilt. AreTomo3 aligns every frame, but "
        "reconstructs only from the lowest tilt's frame onwards to the highest's. For that, align a sorted stack."
    )
    IMAGE_WARP_ERROR = (
        "A 2-D warp cannot represent motion that depends on depth. Over the sample, {rms:.2f} pixels rms remain, and "
        "{maximum:.2f} at most. --warp represents the motion in 3-D."
    )
    UNKNOWN_PIXEL_SIZE = "The pixel size is unknown, so it is written as 1 angstrom. Reconstruct with --pixel-size."
    UNKNOWN_DOSE = "No .mdoc file gives the dose. It is written as {dose:g} per view, which disables dose weighting."
    RELION_NEEDS_MRC = "The scan is not one MRC stack. Convert all its frames to {path}, to which the table refers."
    RELION_PLACEHOLDERS = (
        "The defocus of 0, rlnTomoHand and the microscope's constants are placeholders. Replace them before any CTF "
        "correction."
    )
    WARP_GRID_ERROR = "Over the sample, the grids are within {rms:.2f} pixels rms, and {maximum:.2f} at most."
    WARP_NO_MOVIES = (
        "The file lists no movies and no CTF fit. To keep those, export over Warp's own file for this series, with "
        "--overwrite."
    )
    WARP_UPDATED = "Only the alignment was replaced. The file's movies, doses and CTF fit were kept."
    WARP_VOLUME_SIZE = "The 3-D grids span a tomogram of {size} angstroms. Use these dimensions in Warp's settings."
    WARP_PITCH = (
        "The 3-D grids apply the pitch, up to {degrees:.3g} deg, to positions but not to particle orientations."
    )
    NABU_EXCLUDED_VIEWS = "A table of shifts cannot exclude views {views} (from 0). --aligned FILE.nx does."
    ASTRA_EXCLUDED_VIEWS = "Vectors cannot exclude views: omit views {views} (from 0) from the reconstruction."
    STACK_EXCLUDED_VIEWS = "This format cannot exclude views: omit frames {views} (from 0) from the reconstruction."
    NXTOMO_EXCLUDED_VIEWS = "Excluded views keep their index, and have image_key 3."
    NXTOMO_UNKNOWN_PIXEL_SIZE = "The pixel size is unknown: it is written as 1, which nabu interprets as 1 um."
    ASTRA_FRAMES_AS_READ = "The vectors describe the frames as read, after --axis, --rows and --views."
    NABU_SETTINGS = "For nabu, set: {settings}"
