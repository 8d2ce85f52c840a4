"""`apic compare`: train an agent, and compare it with every controller and with the optimum."""
