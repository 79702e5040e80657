-- A right correction, from 2 rows to 100, makes a parallel plan look cheaper. Its workers take longer to start than the serial plan runs.
select setseed(0.51);
create table item(id int primary key, cat_id int, seller_id int, price numeric, brand int, active bool, title text);
insert into item select g,c,1+(power(random(),3)*1999)::int, round((c*random()*3)::numeric,2), c*3+(random()*2)::int, g>3000 or random()<.1, md5(g::text) from (select g,1+(power(random(),2)*299)::int c from generate_series(1,20000) g) s;
create index on item(cat_id);
create index on item(seller_id);
select setseed(0.71);
create table lines(id int primary key, order_id int, item_id int, qty int, day date);
insert into lines select g,o,1+(power(random(),4)*19999)::int,1+(power(random(),5)*20)::int,date '2022-01-01'+o/200 from (select g,least(200000,1+(g*0.5+random()*3)::int) o from generate_series(1,400000) g) s;
create index on lines(order_id);
create index on lines(item_id);
vacuum analyze;
-- query
select t0.day from lines t0
 join item t2 on t2.id=t0.item_id
 where (t2.title like '69%')
 order by 1 desc limit 500;
