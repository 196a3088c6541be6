"""The parts of `sweep`: its workers, and its rows on disk."""
