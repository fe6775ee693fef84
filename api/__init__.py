"""Federated, differentially private conformal prediction."""
