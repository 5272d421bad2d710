"""The owner's desktop: notifications, the downloads folder and the file manager."""
