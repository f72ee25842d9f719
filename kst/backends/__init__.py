"""Ways to repeat a transition over paths and steps. None knows any scheme or any rule."""
