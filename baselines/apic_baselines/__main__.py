"""`python -m apic_baselines` is the `apic` command."""

from apic_baselines._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
