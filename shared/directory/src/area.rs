//! Named areas.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::criteria::name_key;

use crate::model::Text;

/// A closed line of `[longitude, latitude]` corners.
pub type Ring = Vec<[f64; 2]>;

/// A named part of the Earth.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Area {
    /// Its name.
    pub name: Text,
    /// Each polygon's outline, followed by its holes. Where one crosses the antimeridian, its longitudes run on
    /// beyond ±180.
    pub polygons: Vec<Vec<Ring>>,
}

impl Area {
    /// The name as criteria give it.
    pub fn key(&self) -> String {
        name_key(self.name.as_str())
    }
}
