"""What studies share: error models, maneuvers, controllers and the maintenance loop."""
