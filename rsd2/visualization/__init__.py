"""Pictures for people: shapes on images, contact sheets and plots. Shapes are drawn by their corners."""
