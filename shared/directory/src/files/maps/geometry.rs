//! The polygons that a GeoJSON geometry stands for.

use serde_json::Value;

use super::{corridor, property, rings};
use crate::Ring;
use crate::files::quoted;

/// Of one area, and of one of its polygons.
pub const MAX_CORNERS: usize = 1_000_000;
const MAX_POLYGON_CORNERS: usize = 100_000;
const BUFFERS: std::ops::RangeInclusive<f64> = 1.0..=500_000.0;

pub fn too_many_corners() -> String {
    format!("its area has more than {MAX_CORNERS} corners; simplify it")
}

#[derive(Default)]
pub struct Shape {
    /// None for a feature without a geometry.
    pub polygons: Vec<Vec<Ring>>,
    pub corners: usize,
    pub notes: Vec<String>,
    /// Whether it has a line or a point for which nobody has given a width.
    lacks_buffer: bool,
}

impl Shape {
    /// `buffer` is for a feature without its own.
    pub fn of(feature: &Value, buffer: Option<f64>) -> Result<Self, String> {
        let own = property(feature, "buffer").chain([&feature["buffer"]]).find(|it| !it.is_null() && **it != "");
        let (mut shape, buffer) = (Self::default(), own.map(metres).or(buffer.map(Ok)).transpose());
        let is_bare = !feature["coordinates"].is_null() || !feature["geometries"].is_null();
        match &feature["geometry"] {
            _ if !feature.is_object() => return Err("it is not a Feature".into()),
            Value::Null if is_bare => shape.add(feature, &buffer)?,
            geometry => shape.add(geometry, &buffer)?,
        }
        match (shape.lacks_buffer, shape.polygons.is_empty()) {
            (true, true) => {
                return Err("its geometry is not a polygon; give a line or a point a \"buffer\" property with the metres on each side, \
                            or pass --buffer METRES, where 0 leaves them aside".into());
            }
            (true, false) => shape.notes.push("its lines and points have no \"buffer\", and are left aside".into()),
            (false, _) => {}
        }
        shape.notes.dedup();
        Ok(shape)
    }

    /// A bad `buffer` is an error only where one is needed. The reader of the file has limited the nesting.
    fn add(&mut self, geometry: &Value, buffer: &Result<Option<f64>, String>) -> Result<(), String> {
        let (kind, coordinates) =
            (geometry["type"].as_str().unwrap_or_default().to_ascii_lowercase(), &geometry["coordinates"]);
        let (kind, parts) = match kind.strip_prefix("multi") {
            // RFC 7946 3.1 lets empty coordinates stand for no geometry.
            _ if geometry.is_null() || coordinates.as_array().is_some_and(Vec::is_empty) => return Ok(()),
            Some(kind) => (kind, list(coordinates)?.as_slice()),
            None => (kind.as_str(), std::slice::from_ref(coordinates)),
        };
        for part in parts {
            match kind {
                "geometrycollection" => {
                    let all = geometry["geometries"].as_array().ok_or("its GeometryCollection has no geometries")?;
                    all.iter().try_for_each(|geometry| self.add(geometry, buffer))?
                }
                "polygon" => {
                    let ring = |(index, ring)| rings::read(corners(ring)?, index > 0, &mut self.notes);
                    let polygon = list(part)?.iter().enumerate().map(ring).collect::<Result<_, _>>()?;
                    self.push(polygon)?
                }
                "point" => self.widen(&[corner(part)?], buffer.clone()?)?,
                "linestring" => self.widen(&corners(part)?, buffer.clone()?)?,
                _ => return Err(format!("its geometry is not a polygon, a line or a point, but {}", quoted(kind))),
            }
        }
        Ok(())
    }

    fn widen(&mut self, line: &[[f64; 2]], buffer: Option<f64>) -> Result<(), String> {
        match buffer {
            None => self.lacks_buffer = true,
            Some(0.0) => {}
            Some(metres) if BUFFERS.contains(&metres) => corridor::along(line, metres, |polygon| self.push(polygon))?,
            Some(metres) => {
                return Err(format!("buffer: {metres} is not from {} to {} metres", BUFFERS.start(), BUFFERS.end()));
            }
        }
        Ok(())
    }

    fn push(&mut self, polygon: Vec<Ring>) -> Result<(), String> {
        let corners: usize = polygon.iter().map(Vec::len).sum();
        self.corners += corners;
        self.polygons.push(polygon);
        match corners > MAX_POLYGON_CORNERS {
            true => Err(format!("a polygon of it has more than {MAX_POLYGON_CORNERS} corners; simplify it")),
            false if self.corners > MAX_CORNERS => Err(too_many_corners()),
            false => Ok(()),
        }
    }
}

/// In KML, and in maps made from a spreadsheet, every property is a text.
fn metres(value: &Value) -> Result<f64, String> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().trim_end_matches('m').trim().parse().ok());
    number.ok_or_else(|| format!("buffer: {:.60} is not a number of metres", value.to_string()))
}

fn list(value: &Value) -> Result<&Vec<Value>, String> {
    value.as_array().filter(|items| !items.is_empty()).ok_or_else(|| "its coordinates are not lists of corners".into())
}

fn corners(value: &Value) -> Result<Ring, String> {
    list(value)?.iter().map(corner).collect()
}

fn corner(value: &Value) -> Result<[f64; 2], String> {
    match (value[0].as_f64(), value[1].as_f64()) {
        // A map that has been reprojected may overshoot a pole in the last digit.
        (Some(longitude), Some(latitude))
            if longitude.abs() <= rings::MAX_LONGITUDE && latitude.abs() <= 90.000_001 =>
        {
            Ok([longitude, latitude.clamp(-90.0, 90.0)])
        }
        _ => Err(format!("{:.60} is not [longitude, latitude] in degrees of WGS 84", value.to_string())),
    }
}
