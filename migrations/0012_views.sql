-- A table belongs to one service. The others use the views and functions here, which carry their owner's name.
-- The owner may change its tables, as long as these keep their meaning.

CREATE VIEW controlling_groups AS SELECT group_id, in_emergency FROM group_states;
CREATE VIEW controlling_adhoc_groups AS SELECT group_id, originator, criteria, origin FROM adhoc_groups;
CREATE VIEW controlling_affiliations AS SELECT group_id, user_id FROM group_affiliations;
CREATE VIEW controlling_deaffiliations AS SELECT group_id, user_id FROM group_deaffiliations;
CREATE VIEW controlling_alerts AS
    SELECT id, group_id, originator, info, location, recipients, former, raised_at, cancelled_at, cancelled_by, is_tracked
    FROM alerts;
CREATE VIEW controlling_deliveries AS SELECT alert_id, stands, at, members, radio_batch FROM deliveries;
CREATE VIEW controlling_batches AS SELECT id, pending FROM outbox;
CREATE VIEW controlling_calls AS SELECT group_id, session, state FROM calls;
CREATE VIEW controlling_call_legs AS SELECT group_id, call_id, user_id FROM call_legs;

-- Users and groups have left the directory. A group that comes back must not still be in its old emergency.
CREATE FUNCTION controlling_forget(ids text[]) RETURNS void LANGUAGE sql AS $$
    DELETE FROM group_affiliations WHERE user_id = ANY(ids) OR group_id = ANY(ids);
    DELETE FROM group_deaffiliations WHERE user_id = ANY(ids) OR group_id = ANY(ids);
    UPDATE group_states SET version = version + 1, in_emergency = false WHERE group_id = ANY(ids);
    DELETE FROM calls WHERE group_id = ANY(ids);
$$;

-- An affiliation ends with the membership, and must not come back with a later one. Gives the users.
CREATE FUNCTION controlling_drop_former_members(group_ids text[]) RETURNS SETOF text LANGUAGE sql AS $$
    WITH joined AS (
        DELETE FROM group_affiliations old WHERE group_id = ANY(group_ids)
        AND NOT EXISTS (SELECT FROM group_members WHERE group_id = old.group_id AND user_id = old.user_id) RETURNING user_id),
    withdrawn AS (
        DELETE FROM group_deaffiliations old WHERE group_id = ANY(group_ids)
        AND NOT EXISTS (SELECT FROM group_members WHERE group_id = old.group_id AND user_id = old.user_id) RETURNING user_id)
    TABLE joined UNION ALL TABLE withdrawn;
$$;

CREATE VIEW participating_accounts AS SELECT user_id, is_bound, since FROM accounts;
CREATE VIEW participating_affiliations AS SELECT user_id, group_id, pending_until FROM user_affiliations;
CREATE VIEW participating_alias_holders AS SELECT alias, user_id FROM alias_holders;
CREATE VIEW participating_bindings AS
    SELECT user_id, client_id, public_identity, is_manual, authorised_at, expires_at FROM bindings;
CREATE VIEW participating_identities AS SELECT registered, public_identity, expires_at FROM associated_identities;
CREATE VIEW participating_relayed_calls AS SELECT user_id FROM relayed_calls WHERE NOT is_over;

-- Has these users' subscribers told of a change.
CREATE FUNCTION participating_wake(user_ids text[]) RETURNS void LANGUAGE sql AS $$
    UPDATE accounts SET due_at = now(), version = version + 1 WHERE user_id = ANY(user_ids);
$$;

-- Users, groups and aliases have left the directory. `group_members` must still have the groups' members.
CREATE FUNCTION participating_forget(ids text[]) RETURNS void LANGUAGE sql AS $$
    SELECT participating_wake(ARRAY(
        SELECT user_id FROM group_members WHERE group_id = ANY(ids) UNION SELECT user_id FROM alias_holders WHERE alias = ANY(ids)));
    DELETE FROM user_affiliations WHERE user_id = ANY(ids) OR group_id = ANY(ids);
    DELETE FROM bindings WHERE user_id = ANY(ids);
    UPDATE accounts SET state = '{}', version = version + 1, due_at = NULL, is_bound = false, since = now() WHERE user_id = ANY(ids);
    DELETE FROM alias_holders WHERE user_id = ANY(ids) OR alias = ANY(ids);
$$;

-- As `controlling_drop_former_members`.
CREATE FUNCTION participating_drop_former_members(group_ids text[]) RETURNS SETOF text LANGUAGE sql AS $$
    DELETE FROM user_affiliations old WHERE group_id = ANY(group_ids)
    AND NOT EXISTS (SELECT FROM group_members WHERE group_id = old.group_id AND user_id = old.user_id) RETURNING user_id;
$$;

-- Takes these aliases from those who may no longer hold them, and gives the users.
CREATE FUNCTION participating_drop_former_holders(alias_ids text[]) RETURNS SETOF text LANGUAGE sql AS $$
    DELETE FROM alias_holders USING aliases WHERE id = ANY(alias_ids) AND alias = id AND NOT entry->'users' ? user_id
    RETURNING user_id;
$$;

CREATE VIEW determination_matches AS SELECT group_id, partner, revision, epoch, anchor, members FROM determinations;
CREATE VIEW determination_positions AS SELECT user_id, latitude, longitude, at FROM positions;

CREATE FUNCTION determination_forget(ids text[]) RETURNS void LANGUAGE sql AS $$
    DELETE FROM positions WHERE user_id = ANY(ids);
$$;

CREATE VIEW iwf_notifications AS SELECT id, user_id, source, acknowledged_at FROM radio_notifications;
