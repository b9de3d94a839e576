//! The `twigcast` program, driven from outside through pipes, files and loopback connections.
#![cfg(all(feature = "cli", feature = "amqp", feature = "mqtt", feature = "stomp", unix))]

mod access;
mod archive;
mod bridges;
mod broker;
mod budgets;
mod console;
mod durability;
mod feeds;
mod filter;
mod formats;
mod json;
mod logs;
mod manual;
mod messages;
mod messy_feeds;
mod nats;
mod nats_access;
mod nats_answers;
mod nats_changes;
mod nats_faults;
mod nats_limits;
mod recovery;
mod reload;
mod restrictions;
mod settings;
mod slips;
mod store;
mod support;
mod surroundings;
mod typed;
mod variables;
mod ways;
mod webhook_backlog;
mod webhooks;
