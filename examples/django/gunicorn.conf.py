"""gunicorn reads this file by itself. Without it, gunicorn would listen at PORT on every interface."""

import os

# Only the gateway may reach the app.
bind = f"127.0.0.1:{os.environ.get('PORT', '3000')}"
