//! The gateway with programs that we did not write: the examples, nginx, Caddy, Wix's SDK and Chromium.
