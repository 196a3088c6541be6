"""One file per figure. `view`, `times`, `scene` and `layout` prepare what the figures draw."""
