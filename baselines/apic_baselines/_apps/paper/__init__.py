"""`apic reproduce`: rerun the experiments of the paper, draw its figures and test its claims.

The paper is by Sinha, Krishnan and Mahadevan (arXiv 2311.17039). APIC is its algorithm,
adjoint path-integral control.
"""
