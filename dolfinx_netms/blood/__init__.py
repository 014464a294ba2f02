"""Blood in microvessels: pressure, flow and haematocrit together."""
