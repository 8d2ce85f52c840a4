"""`apic solve`: record and report a task's protocol.

A protocol is the positions and controls over time under the expert, the near-optimal controller.
"""
