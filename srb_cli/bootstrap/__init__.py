"""The subsampled residual bootstrap. Start with `srb.py`."""
