"""The experiments of Sinha, Krishnan and Mahadevan (arXiv 2311.17039), and what they show."""
