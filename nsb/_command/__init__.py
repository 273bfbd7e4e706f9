"""The commands nsb-train and nsb-sample. Importing this package does not import torch."""
