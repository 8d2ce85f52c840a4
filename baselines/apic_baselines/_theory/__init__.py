"""The mathematics, one short function for each equation. The fast forms are tested against these.

Numbers in brackets are those of Sinha, Krishnan and Mahadevan, arXiv:2311.17039.
"""
