//! The pages that people open in a browser, and the callbacks that providers send.

pub(crate) mod callbacks;
pub(crate) mod console;
pub(crate) mod links;
