"""The GPyTorch parts: kernels, likelihood, model and posterior."""
