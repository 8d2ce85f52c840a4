"""The main job: train an agent, and set it beside every controller and the optimum."""
