"""Batch axes and device meshes: how work for one matrix is shared out over many."""
