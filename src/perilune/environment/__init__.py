"""Constants, epochs, frames, elements, ephemeris tables and gravity fields."""
