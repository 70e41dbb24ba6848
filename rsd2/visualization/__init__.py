"""Pictures for people: shapes on images, contact sheets and plots."""
