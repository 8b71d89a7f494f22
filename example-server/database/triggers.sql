-- This is only for the subscription airportChanged. The cache installs triggers of its own.
-- PostgreSQL sends a notification when its transaction commits, and never if it rolls back.

create function notify_airport(kind text, ident text) returns void language sql as $$
  select pg_notify('changes', json_build_object('kind', kind, 'ident', ident)::text)
$$;

create function airport_changed() returns trigger language plpgsql as $$
begin
  if old.ident = new.ident then
    if old is distinct from new then perform notify_airport('UPDATED', new.ident); end if;
  else
    -- An update of the ident is both of these.
    if tg_op <> 'INSERT' then perform notify_airport('DELETED', old.ident); end if;
    if tg_op <> 'DELETE' then perform notify_airport('CREATED', new.ident); end if;
  end if;
  return null;
end $$;

create trigger changed after insert or update or delete on airports
  for each row execute function airport_changed();

-- Otherwise it does not fire under logical replication, or with session_replication_role = replica.
alter table airports enable always trigger changed;
