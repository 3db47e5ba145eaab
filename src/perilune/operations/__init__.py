"""What several topics fly: the flight loop, error models, controllers and departure."""
