//! The gateway beside other people's programs, and as a new user meets it.

mod browsers;
mod demo;
mod dev_page;
mod examples;
mod forward_auth;
