"""The GPyTorch components. Every use of a private GPyTorch hook is in this package."""
