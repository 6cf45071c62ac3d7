"""Trees as padded arrays, and the kernels that score and condition partial rankings."""
