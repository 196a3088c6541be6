"""Candidates: pipes and compressors that are built whole, or not at all."""
