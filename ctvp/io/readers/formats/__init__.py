"""One module for each file format. `ctvp.io.readers.interface` describes what a reader provides."""
