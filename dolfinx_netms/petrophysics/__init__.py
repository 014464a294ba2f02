"""What a sample is like as a whole: its permeability, porosity and tortuosity."""
