"""The gas equations in linopy: one file per element, one per way to write friction."""
