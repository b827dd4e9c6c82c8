"""Import and export of the alignment files of IMOD, AreTomo and nabu."""
