//! Forwarding: that any app works behind the gateway unchanged, and that no client can knock it over.
