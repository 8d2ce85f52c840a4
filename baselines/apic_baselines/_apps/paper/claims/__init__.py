"""The paper's claims, each measured on an experiment."""
