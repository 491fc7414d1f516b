//! Areas from the features of a map, in GeoJSON (RFC 7946) or KML.

mod corridor;
mod geometry;
pub mod kml;
mod rings;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::de::IgnoredAny;
use serde_json::{Value, json};

use self::geometry::{MAX_CORNERS, Shape};
use super::visible::visible;
use super::{DirectoryFile, ReadOptions, quoted, some_of};
use crate::{Area, Text};

/// It may stand before each feature of a sequence (RFC 8142).
pub const RECORD_SEPARATOR: char = '\u{1E}';

impl Area {
    /// From a Feature whose `name` property, or else `id`, names it.
    pub fn from_feature(feature: &Value) -> Result<Self, String> {
        let (name, shape) = (name_of(feature, &[])?, Shape::of(feature, None));
        match shape.map_err(|cause| format!("{}: {cause}", quoted(name.as_str())))?.polygons {
            polygons if polygons.is_empty() => Err(format!("{}: it has no geometry", quoted(name.as_str()))),
            polygons => Ok(Self { name, polygons }),
        }
    }

    /// As a GeoJSON Feature.
    pub fn to_feature(&self) -> Value {
        let written = |rings: &Vec<_>| {
            Vec::from_iter(rings.iter().enumerate().map(|(index, ring)| rings::written(ring, index > 0)))
        };
        let polygons = Vec::from_iter(self.polygons.iter().map(written));
        json!({"type": "Feature", "properties": {"name": self.name}, "geometry": {"type": "MultiPolygon", "coordinates": polygons}})
    }
}

/// Whether JSON is a map of some kind, or a list of features, and not a directory file.
pub fn is_geojson(text: &str) -> bool {
    let is_map = |keys: BTreeMap<String, IgnoredAny>| {
        keys.keys().any(|key| ["type", "features"].iter().any(|it| key.trim().eq_ignore_ascii_case(it)))
    };
    let first = text.trim_start().trim_start_matches([RECORD_SEPARATOR, '[']);
    serde_json::Deserializer::from_str(first).into_iter().next().is_some_and(|keys| keys.is_ok_and(is_map))
}

/// Reads a FeatureCollection, a Feature, a list of them, or several of these one after another.
pub fn read(file: &mut DirectoryFile, text: &str, options: &ReadOptions) -> Result<(), String> {
    let text = text.replace(RECORD_SEPARATOR, " ");
    let (mut documents, mut all, mut line) =
        (serde_json::Deserializer::from_str(&text).into_iter::<Value>(), Vec::new(), 1);
    let mut counted = 0;
    while let (after_last, Some(document)) = (documents.byte_offset(), documents.next()) {
        let start = text.len() - text[after_last..].trim_start().len();
        line += text[std::mem::replace(&mut counted, start)..start].matches('\n').count();
        all.push((line, document.map_err(|error| format!("it is not JSON: {error}"))?));
    }
    let mut features = Vec::new();
    for (line, document) in &all {
        if document["type"] == "Topology" {
            return Err(
                "it is TopoJSON; convert it to a GeoJSON FeatureCollection, as with ogr2ogr areas.geojson FILE".into(),
            );
        }
        let list = document["features"].as_array().or(document.as_array());
        if list.and_then(|list| list.first()).is_some_and(|it| it["attributes"].is_object() && it["type"].is_null()) {
            return Err("it is Esri JSON; ask the service for f=geojson, or convert it with ogr2ogr".into());
        }
        for (index, feature) in list.map_or(std::slice::from_ref(document), Vec::as_slice).iter().enumerate() {
            let place = match (all.len(), list) {
                (1, _) => format!("features[{index}]"),
                (_, None) => format!("line {line}"),
                (_, Some(_)) => format!("line {line}: features[{index}]"),
            };
            features.push((place, feature));
        }
    }
    take_features(file, &features, options)
}

/// Each feature comes with its place in the file. Those of one name make one area.
fn take_features(file: &mut DirectoryFile, features: &[(String, &Value)], options: &ReadOptions) -> Result<(), String> {
    let (mut areas, mut aside, mut all_corners) = (BTreeMap::<String, (Area, usize)>::new(), Vec::new(), 0);
    for (place, feature) in features {
        let name = name_of(feature, &options.name_properties);
        let place = name.as_ref().map_or_else(|_| place.clone(), |name| format!("{place}: {}", quoted(name.as_str())));
        let located = |cause: String| format!("{place}: {cause}");
        let shape = Shape::of(feature, options.buffer).map_err(located)?;
        all_corners += shape.corners;
        check_corners(all_corners, options).map_err(located)?;
        file.notes.extend(shape.notes.into_iter().map(located));
        if shape.polygons.is_empty() {
            file.shapeless.extend(name.map(|name| Area { name, polygons: Vec::new() }.key()));
            aside.push(place);
            continue;
        }
        let mut area = Area { name: name.map_err(located)?, polygons: shape.polygons };
        let (earlier, corners) =
            areas.remove(&area.key()).map_or((Vec::new(), 0), |(it, corners)| (it.polygons, corners));
        if corners + shape.corners > MAX_CORNERS {
            return Err(located(geometry::too_many_corners()));
        }
        area.polygons.extend(earlier);
        areas.insert(area.key(), (area, corners + shape.corners));
    }
    match (areas.is_empty(), aside.is_empty()) {
        (true, false) => return Err(format!("{}: it has no geometry that makes an area", aside[0])),
        (false, false) => file.notes.push(format!("these have no shape, and are left aside: {}", some_of(aside))),
        _ => {}
    }
    (file.areas, file.holds.areas) = (areas.into_values().map(|(area, _)| area).collect(), true);
    let features = Vec::from_iter(features.iter().map(|(_, feature)| *feature));
    file.notes.extend(doubt_about_names(&file.areas, &features, &options.name_properties));
    Ok(())
}

/// A short text can make a corridor of very many corners. They may take half of the room that a file may.
pub fn check_corners(corners: usize, options: &ReadOptions) -> Result<(), String> {
    let most = options.max_bytes as usize / (2 * size_of::<[f64; 2]>());
    if corners > most {
        Err(format!("the areas have more than {most} corners together; simplify them"))
    } else {
        Ok(())
    }
}

fn property<'a>(feature: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> {
    let properties = feature["properties"].as_object().into_iter().flatten();
    properties
        .filter(move |(key, _)| visible(key).trim().to_lowercase() == name.trim().to_lowercase())
        .map(|(_, value)| value)
}

/// With `chosen` properties, a feature's `id` does not serve.
fn name_of(feature: &Value, chosen: &[String]) -> Result<Text, String> {
    let named = chosen.iter().map(String::as_str).chain(["name"]).flat_map(|name| property(feature, name));
    let name =
        named.chain([&feature["name"]]).chain(chosen.is_empty().then(|| &feature["id"])).find_map(|name| match name {
            Value::String(name) => Some(visible(name).into_owned()).filter(|name| !name.trim().is_empty()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        });
    let wanted = quoted(chosen.first().map_or("name", String::as_str));
    Text::try_from(name.ok_or_else(|| format!("it needs a {wanted} among its properties{}", advice(&[feature])))?)
}

/// Says which properties could name these features.
fn advice(features: &[&Value]) -> String {
    let properties = features.iter().take(100).filter_map(|feature| feature["properties"].as_object()).flatten();
    let texts = BTreeSet::from_iter(properties.filter(|(_, value)| value.is_string()).map(|(key, _)| quoted(key)));
    if texts.is_empty() { String::new() } else { format!("; --name-property can choose among {}", some_of(texts)) }
}

fn doubt_about_names(areas: &[Area], features: &[&Value], chosen: &[String]) -> Option<String> {
    let has_chosen = |feature: &&Value| chosen.iter().any(|name| property(feature, name).next().is_some());
    let names = areas.iter().map(|area| area.name.as_str());
    let numbers = some_of(
        names.filter(|name| name.bytes().all(|byte| byte.is_ascii_digit() || b".-".contains(&byte))).map(quoted),
    );
    if !numbers.is_empty() {
        return Some(format!("these areas are named by a bare number: {numbers}{}", advice(features)));
    }
    (!chosen.is_empty() && !areas.is_empty() && !features.iter().any(has_chosen))
        .then(|| format!("no feature has the property {}, so \"name\" names them", quoted(&chosen[0])))
}
