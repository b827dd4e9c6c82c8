"""Notes on how a run is executed: memory limits, resumption, batches and timeouts."""

from ctvp.diagnostics import NoteTemplate


class RuntimeNote(NoteTemplate):
    BUDGET_REDUCED = (
        "The memory budget is cut to {budget} by the limit of this process's container, job or `ulimit -v`."
    )
    BUDGET_REDUCED_BY_WORKER = (
        "The memory budget is cut to {budget} by a Dask worker's own limit, GPU, container or job."
    )
    GPU_SELECTED = "Computing on the GPU: {name}."
    ALREADY_FINISHED = "{path} is already finished."
    BATCH_OUTPUT_IGNORED = "{path} is an output of the batch, so it is not read as a scan."
    BATCH_SCAN_REPEATED = "{path} is listed more than once, and is processed once."
    BATCH_SCAN_STARTED = "Scan {number} is {name}."
    BATCH_SCAN_COMPLETED = "{completed_count} of {scan_count} scans are complete. {name}: {grade}."
    SAMPLING_TIMED_OUT = (
        "Reading a sample of the frames took over {timeout} s, so the signal and the axis were not inferred. "
        "Select fewer rows with --rows."
    )
