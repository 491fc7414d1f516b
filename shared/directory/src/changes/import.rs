//! Writes directory files to the database, all or nothing.

use std::collections::BTreeSet;

use anyhow::Result;
use sqlx::{Connection, PgConnection};
use tocsin_audit::Action;

use super::conflicts::find_conflict;
use super::leavers::Leavers;
use super::remove::RemovalError;
use super::report::{Difference, Differences, Report, Verb};
use super::{Change, Imported, MAX_AUDITED, begin_change, groups, others, pending, references, users};
use crate::{DirectoryFile, escalation};

/// What becomes of the entries that the files leave out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// They stay.
    Import,
    /// Users, groups, memberships and areas go, for each of these kinds that the files hold. If that would be suspiciously
    /// many, the error is [`RemovalError::TooMany`].
    Sync,
    /// They go, however many they are.
    ForcedSync,
}

/// Imports files in order. An entry replaces the one of the same ID, and each service setting its earlier value.
pub async fn import(connection: &mut PgConnection, files: &[DirectoryFile]) -> Result<Imported> {
    import_with(connection, files, &Change::by_command(false), |_, _| {}).await
}

/// The same, perhaps only as a trial. `progress` is told how many of how many users have been written.
pub async fn import_with(
    connection: &mut PgConnection,
    files: &[DirectoryFile],
    change: &Change,
    progress: impl Fn(usize, usize),
) -> Result<Imported> {
    let mut transaction = connection.begin().await?;
    let report = write(&mut transaction, files, Mode::Import, change, progress).await?;
    change.finish(transaction).await?;
    Ok(report.imported)
}

/// An import or a sync, with a report for the operator.
pub async fn apply(
    connection: &mut PgConnection,
    files: &[DirectoryFile],
    mode: Mode,
    change: &Change,
    progress: impl Fn(usize, usize),
) -> Result<Report> {
    let mut transaction = connection.begin().await?;
    let report = write(&mut transaction, files, mode, change, progress).await?;
    change.finish(transaction).await?;
    Ok(report)
}

/// What alerts need is locked as late as can be, by the removals.
async fn write(
    connection: &mut PgConnection,
    files: &[DirectoryFile],
    mode: Mode,
    change: &Change,
    progress: impl Fn(usize, usize),
) -> Result<Report> {
    let (version, is_sync, mut report) = (begin_change(connection).await?, mode != Mode::Import, Report::default());
    crate::secrets::check_for_writing(connection).await?;
    let files = references::resolve(connection, files, is_sync, &mut report.notes).await?;
    let leavers = if is_sync { Leavers::find(connection, &files).await? } else { Leavers::default() };
    report.too_many = leavers.too_many.clone().filter(|_| mode == Mode::Sync);
    if let Some(cause) = report.too_many.clone().filter(|_| !change.is_dry_run) {
        return Err(RemovalError::TooMany(cause).into());
    }

    let mut differences = Differences::new(is_sync || change.is_dry_run);
    let changed = users::write(connection, &files, version, &mut report.imported, &mut differences, progress).await?;
    if report.imported.new_users > 0 {
        report.notes.extend(users::doubtful_ids(connection, version).await?);
    }
    others::write(connection, &files, version, &mut report.imported, &mut differences).await?;
    let mut plan = groups::Plan::make(connection, &files, is_sync.then_some(&leavers), &mut report.notes).await?;
    plan.write(connection, version, &mut differences).await?;
    report.memberships = files.iter().flat_map(|file| &file.lists).map(|(_, list)| list.members.len()).sum();
    pending::forget_listed(connection, &files, &plan).await?;

    let removals = Vec::from_iter(leavers.removals().chain(std::mem::take(&mut plan.removals)));
    differences.extend(removals.iter().map(Difference::of_removal));
    report.differences = differences.with_names(connection).await?;
    if is_sync {
        pending::remove_or_wait(connection, &removals, version, change).await?.mark(&mut report.differences);
    } else {
        groups::remove_members(connection, &removals, version).await?;
    }

    for (file, changed_users) in files.iter().zip(changed) {
        if let Some(cause) = find_conflict(connection, file.file, &changed_users).await? {
            return Err(file.error(cause).into());
        }
    }
    let has_steps = |file: &&references::Resolved| {
        file.service.escalation.is_some() || file.groups.iter().any(|group| group.document.escalation.is_some())
    };
    if let Some(file) = files.iter().rfind(has_steps)
        && let Some((owner, missing)) = escalation::find_dangling(connection).await?
    {
        let cause = format!("({owner:?}): escalation: a step names {missing}, which is not in the directory");
        return Err(file.error(cause).into());
    }

    if let Some((file, criteria)) =
        files.iter().rev().find_map(|file| Some((file, file.service.alert_area_criteria()?.ok()?)))
    {
        let names = Vec::from_iter(criteria.terms().filter_map(escalation::entry_named_by));
        let query =
            "SELECT min(named) FROM unnest($1::text[]) named WHERE named NOT IN (SELECT 'area:' || name FROM areas)";
        if let Some(missing) =
            sqlx::query_scalar::<_, Option<String>>(query).bind(names).fetch_one(&mut *connection).await?
        {
            return Err(file.error(format!("service: alert_areas: {missing} is not in the directory")).into());
        }
    }

    // A sync lists everything every time, so the trail gets only what it has changed.
    let subjects: Vec<String> = if is_sync {
        let written =
            report.differences.iter().filter(|it| it.group.is_some() || matches!(it.action, Verb::Add | Verb::Change));
        BTreeSet::from_iter(written.filter(|it| it.action != Verb::RemoveLater).map(Difference::subject))
            .into_iter()
            .collect()
    } else {
        let of_lists =
            BTreeSet::from_iter(files.iter().flat_map(|file| &file.lists).map(|(group, _)| group.to_string()));
        let own =
            Vec::from_iter(files.iter().filter(|file| !file.is_grid).flat_map(|file| file.subjects(MAX_AUDITED + 1)));
        let others = Vec::from_iter(of_lists.into_iter().take(MAX_AUDITED + 1).filter(|group| !own.contains(group)));
        [own, others].concat()
    };
    change.record(connection, Action::DirectoryChanged, subjects, report.imported).await?;
    Ok(report)
}
