"""What related studies say of this one's outputs."""
