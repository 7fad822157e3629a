"""Figures of a result and of a rank survey. Matplotlib loads only when one is drawn."""
