//! Jobs for tests.
