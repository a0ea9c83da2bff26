//! Keys' limits: allowed models, rates and budgets.

mod ambiguity;
mod apply;
mod limiter;
mod other_models;

pub use limiter::Limiter;
