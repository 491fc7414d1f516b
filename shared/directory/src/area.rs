//! Named areas, from GeoJSON (RFC 7946).

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tocsin_mcptt::criteria::name_key;

use crate::model::Text;

const MAX_CORNERS: usize = 100_000;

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

    /// From a Feature whose `name` property, or else `id`, names it.
    pub fn from_feature(feature: &Value) -> Result<Self, String> {
        let properties = feature["properties"].as_object().into_iter().flatten();
        let named = properties.filter(|(key, _)| key.eq_ignore_ascii_case("name")).map(|(_, name)| name);
        let name = named.chain([&feature["name"], &feature["id"]]).find_map(|name| match name {
            Value::String(name) if !name.trim().is_empty() => Some(name.clone()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        });
        let name = Text::try_from(name.ok_or("it needs a \"name\" among its properties")?)?;
        let in_area = |cause: String| format!("{:?}: {cause}", name.as_str());
        let coordinates = &feature["geometry"]["coordinates"];
        let polygons = match feature["geometry"]["type"].as_str().map(str::to_ascii_lowercase).as_deref() {
            Some("polygon") => polygon(coordinates).map(|polygon| vec![polygon]),
            Some("multipolygon") => list(coordinates).and_then(|polygons| polygons.iter().map(polygon).collect()),
            _ => Err("its geometry is not a Polygon or a MultiPolygon".into()),
        };
        let polygons: Vec<Vec<Ring>> = polygons.map_err(in_area)?;
        if polygons.iter().flatten().map(Vec::len).sum::<usize>() > MAX_CORNERS {
            return Err(in_area(format!("it has more than {MAX_CORNERS} corners; simplify it")));
        }
        Ok(Self { name, polygons })
    }
}

fn list(value: &Value) -> Result<&Vec<Value>, String> {
    value.as_array().filter(|items| !items.is_empty()).ok_or_else(|| "its coordinates are not lists of corners".into())
}

fn polygon(value: &Value) -> Result<Vec<Ring>, String> {
    list(value)?.iter().map(ring).collect()
}

fn ring(value: &Value) -> Result<Ring, String> {
    let mut corners = list(value)?.iter().map(corner).collect::<Result<Ring, _>>()?;
    if corners.first() != corners.last() {
        corners.push(corners[0]);
    }
    if corners.len() < 4 {
        return Err("a ring has fewer than three corners".into());
    }
    // RFC 7946 3.1.9 wants a polygon cut at the antimeridian, and many tools do not cut it. So an edge takes the
    // shorter way, unless it runs from one side of the map to the other.
    let (mut previous, mut shift) = (corners[0][0], 0.0);
    for [longitude, _] in &mut corners {
        let step = *longitude - previous;
        if step.abs() > 180.0 && step.abs() < 360.0 {
            shift -= 360.0 * step.signum();
        }
        (previous, *longitude) = (*longitude, *longitude + shift);
    }
    if shift != 0.0 || corners.iter().any(|[longitude, _]| longitude.abs() > 540.0) {
        return Err("a ring goes round the globe; add corners so that no edge spans over 180 degrees, and close it along the pole".into());
    }
    Ok(corners)
}

fn corner(value: &Value) -> Result<[f64; 2], String> {
    match (value[0].as_f64(), value[1].as_f64()) {
        (Some(longitude), Some(latitude)) if longitude.abs() <= 360.0 && latitude.abs() <= 90.0 => {
            Ok([longitude, latitude])
        }
        _ => Err(format!("{:.60} is not [longitude, latitude] in degrees of WGS 84", value.to_string())),
    }
}
