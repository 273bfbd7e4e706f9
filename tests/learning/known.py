"""A killed diffusion with a known nonlinear drift, a full σ and a known V, recorded at uneven times."""

import numpy as np
import pandas as pd
import torch

import nsb

HORIZON = 4.0


def known_prior(dim):
    sigma = 0.5 * torch.eye(dim, dtype=torch.float64) + 0.3 * torch.ones(dim - 1, dtype=torch.float64).diag(-1)

    def drift(t, x):
        return -0.6 * x + torch.sin(1.5 * x.roll(1, 1)) * (-1) ** torch.arange(dim) + 0.4 * (1 - t[:, None] / 2)

    return nsb.Prior(sigma, lambda t, x: 0.05 + 0.8 * torch.sigmoid(3 * (x[:, 0] - 0.7)), drift)


def known_tracks(dim, n, seed=0, steps=400, seen=0.1):
    """Each step is recorded with the chance `seen`. The survivors have a last row just after the horizon."""
    prior, rng, dt = known_prior(dim), np.random.default_rng(seed), HORIZON / steps
    x, ids, rows = rng.normal(0, 0.7, (n, dim)), np.arange(n), []
    for step in range(steps + 2):
        at = torch.full((len(x),), step * dt, dtype=torch.float64), torch.from_numpy(x)
        dies = (rng.random(len(x)) < prior.killing_at(*at).numpy() * dt) & (step > 0)
        kept = dies | (rng.random(len(x)) < seen) | (step in (0, steps + 1))
        rows.append(np.column_stack([ids, at[0], x])[kept])
        x = x + prior.drift_at(*at).numpy() * dt + rng.normal(0, dt**0.5, x.shape) @ prior.sigma.numpy().T
        x, ids = x[~dies], ids[~dies]
    frame = pd.DataFrame(np.concatenate(rows), columns=["id", "t", *(f"x{i + 1}" for i in range(dim))])
    return frame.astype({"id": int})


def values(prior, frame):
    """b, σσᵀ and V, at the rows of the frame."""
    rows = torch.tensor(frame.drop(columns="id").to_numpy())
    t, x = rows[:, 0], rows[:, 1:]
    return prior.drift_at(t, x), prior.sigma @ prior.sigma.T, prior.killing_at(t, x)


def errors(prior, frame):
    """The relative root-mean-square errors of those three."""
    pairs = zip(values(prior, frame), values(known_prior(len(prior.sigma)), frame), strict=True)
    return [float((found - true).norm() / true.norm()) for found, true in pairs]
