"""A rolling horizon: windows that are cut from the model of a long stretch, one after another."""
