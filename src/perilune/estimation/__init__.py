"""From tracking data to an orbit: stations, measurements, and the filter and smoother."""
